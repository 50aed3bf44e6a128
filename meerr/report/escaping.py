"""Users' text, kept as text in LaTeX, in spreadsheets and on any console."""

import codecs
import re
import sys
import unicodedata

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_SIGNS = "geq leq neq approx pm times cdot infty rightarrow mu sim"
_COMMANDS = {
    **{chr(ord("α") + k): name for k, name in enumerate(_GREEK.split())},
    **dict(zip("ΓΔΘΛΞΠΣΥΦΨΩ", _CAPITALS.split())),
    **dict(zip("≥≤≠≈±×·∞→µ∼", _SIGNS.split())),
}
_LATEX = {
    **{character: f"$\\{name}$" for character, name in _COMMANDS.items()},
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo")),
    **{character: f"$^{k}$" for k, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{character: f"$_{k}$" for k, character in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "°": r"$^\circ$",
    "−": "$-$",
    "–": "--",
    "—": "---",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "æ": r"\ae{}",
}
_PLAIN_SIGNS = {"≥": ">=", "≤": "<=", "≠": "!=", "−": "-", "²": "^2", "³": "^3"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0308\u030a\u030c\u0327", "`'^~=\"rvc")
)


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if character.isspace():
        return " "
    if character.isascii() and character.isprintable():
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def latex(text: str) -> str:
    """Return ASCII that pdflatex compiles. Signs that it lacks show as code points."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", text)))


def _console_character(character: str, encoding: str) -> str:
    for form in (
        character,
        _PLAIN_SIGNS.get(character) or _COMMANDS.get(character, character),
        unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode(),
    ):
        if form and form.encode(encoding, "ignore"):
            return form
    return character.encode("ascii", "backslashreplace").decode()


def console(text: str) -> str:
    """Return text that prints, though a stream may lack Greek, as on Windows.

    The summary's own ζ is always spelt out, since the stream may be a file. The user's
    names change only if standard output cannot show them.
    """
    if text.isascii():
        return text
    text = re.sub(r"(?<!\w)ζ(?!\w)", "zeta", text)
    try:
        encoding = codecs.lookup(getattr(sys.stdout, "encoding", None) or "utf-8").name
    except (LookupError, TypeError):
        return text
    return "".join(_console_character(character, encoding) for character in text)


def spreadsheet(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(tuple("=+-@")):
        return cell
    try:
        float(cell)
    except ValueError:
        return f"'{cell}"
    return cell
