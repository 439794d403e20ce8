"""Turn any text into ASCII that pdfLaTeX sets without further packages."""

import re
import unicodedata

from xlsim.core.checks import warn

_TEXT = {character: rf"\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # pgfplots takes a legend entry that starts with [ for options
    "]": "{]}",
    '"': "''",
    "ß": r"\ss{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "œ": r"\oe{}",
    "Œ": r"\OE{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "\N{LATIN SMALL LETTER DOTLESS I}": r"\i{}",
    "\N{HYPHEN}": "-",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{FRACTION SLASH}": "/",
    "\N{LEFT SINGLE QUOTATION MARK}": "`",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{LEFT DOUBLE QUOTATION MARK}": "``",
    "\N{RIGHT DOUBLE QUOTATION MARK}": "''",
}
_MATHS = {
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "≪": r"\ll",
    "≫": r"\gg",
    "±": r"\pm",
    "·": r"\cdot",
    "÷": r"\div",
    "∞": r"\infty",
    "∝": r"\propto",
    "∈": r"\in",
    "√": r"\surd",
    "⊗": r"\otimes",
    "→": r"\rightarrow",
    "←": r"\leftarrow",
    "†": r"\dagger",
    "°": r"^\circ",
    "ς": r"\varsigma",
    "\N{INCREMENT}": r"\Delta",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{MINUS SIGN}": "-",
    "\N{TILDE OPERATOR}": r"\sim",
    "\N{PRIME}": "'",
}
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": "H",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
}
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
# TeX has no command for a Greek letter that looks like a Latin one.
_LATIN_LOOKING = {
    **{"Alpha": "A", "Beta": "B", "Epsilon": "E", "Zeta": "Z", "Eta": "H", "Iota": "I"},
    **{"Kappa": "K", "Mu": "M", "Nu": "N", "Omicron": "O", "Rho": "P", "Tau": "T", "Chi": "X"},
    "omicron": "o",
}


def to_tex(text: str) -> str:
    """Return LaTeX for a text. A character that it lacks is shown by its number, with a warning."""
    pieces, lost = [], []
    for character in unicodedata.normalize("NFC", text):
        piece = _translated(character)
        if piece is None:
            lost.append(character)
            piece = f"{{[}}U+{ord(character):04X}{{]}}"
        pieces.append(piece)
    if lost:
        warn(
            f"pdfLaTeX cannot set {''.join(lost)!r} in {text!r}, so figure.tex has Unicode "
            "numbers there; edit that file, or choose another name"
        )
    return "".join(pieces)


def _translated(character: str) -> str | None:
    if character in _TEXT:
        return _TEXT[character]
    if character in _MATHS:
        return f"${_MATHS[character]}$"
    if character.isspace():
        return " "
    if character.isascii():
        return character if character.isprintable() else None
    return _greek(character) or _from_its_parts(character)


def _greek(character: str) -> str | None:
    if not re.fullmatch(r"[\u0391-\u03a1\u03a3-\u03a9\u03b1-\u03c9]", character):  # Alpha to omega
        return None
    name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
    name = name.capitalize() if character.isupper() else name
    return _LATIN_LOOKING.get(name, f"$\\{name}$")


def _from_its_parts(character: str) -> str | None:
    """Translate what Unicode can take apart: an accented letter, a superscript, a ligature."""
    parts = unicodedata.normalize("NFKD", character)
    if parts == character:
        return None
    text = ""
    for part in parts:
        if part in _ACCENTS:
            text = f"\\{_ACCENTS[part]}{{{text}}}"
        elif (piece := _translated(part)) is not None:
            text += piece
        else:
            return None
    kind = unicodedata.decomposition(character).partition(" ")[0]
    return f"{_SCRIPTS[kind]}{{{text}}}" if kind in _SCRIPTS else text
