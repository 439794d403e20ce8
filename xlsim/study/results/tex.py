"""Turn any text into ASCII that pdfLaTeX sets without further packages."""

_SPECIAL = {character: rf"\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def to_tex(text: str) -> str:
    return "".join(_SPECIAL.get(character, character) for character in text)
