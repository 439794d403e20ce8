"""Tables and arrays from the files that users bring. This loads no back end."""
