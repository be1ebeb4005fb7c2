"""Any label as LaTeX that pdflatex sets with no package."""

import re
import unicodedata
import warnings

_SMALL_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega"
)
_OTHERS = (
    "ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega ϵepsilon ϑvartheta ϕphi "
    "ϱvarrho ∆Delta ≤leq ⩽leq ≥geq ⩾geq ≠neq ≈approx ∼sim ≃simeq ≡equiv ≪ll ≫gg ∝propto ±pm ∓mp "
    "×times ÷div ·cdot ⋅cdot ∗ast ⋆star ★star ∘circ ⊗otimes ⊕oplus ⊙odot ∞infty ∂partial ∇nabla "
    "∑sum ∏prod √surd ∈in ∉notin ⊂subset ⊆subseteq ∪cup ∩cap ∅emptyset ∀forall ⊥perp ⊤top ‖Vert "
    "⟨langle ⟩rangle →rightarrow ←leftarrow ↔leftrightarrow ⇒Rightarrow ↑uparrow ↓downarrow ℓell"
)
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))
# Characters that need mathematics, as its source.
_SYMBOLS = (
    {chr(ord("α") + k): rf"\{name}" for k, name in enumerate(_SMALL_GREEK.split())}
    | {word[0]: rf"\{word[1:]}" for word in _OTHERS.split()}
    | {greek: rf"\mathrm{{{latin}}}" for greek, latin in _LIKE_LATIN.items()}
    | {"ο": "o", "−": "-", "°": r"{}^\circ", "′": "{}'", "<": "<", ">": ">", "|": "|"}
)
_TEXT = {char: rf"\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
}
# LaTeX reads these from UTF-8 in its default fonts.
_READ_AS_THEY_ARE = "ßæÆœŒøØłŁı–—‘’“”†‡§¡¿"
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))

_TAKE_ONE = (
    "mathrm mathbf mathit mathcal mathsf mathtt mbox textrm textbf textit texttt textsf cite ref "
    "hat widehat bar tilde widetilde vec dot overline underline sqrt"
)
_COMMANDS = {
    *(source[1:] for source in _SYMBOLS.values()),
    *_TAKE_ONE.split(),
    *("frac", "rm", "bf", "it", "cal", "left", "right", "log", "exp", "max", "min", "le", "ge"),
}
# What stands in for a command of a package that the paper does not load.
_STAND_INS = {"text": r"\mbox", "operatorname": r"\mathrm", "mathfrak": r"\mathrm"}
_STAND_INS |= dict.fromkeys(("mathbb", "boldsymbol", "bm"), r"\mathbf")


def escaped(label: str) -> str:
    """What stands between dollar signs stays mathematics, if it is well formed."""
    parts = re.split(r"(\$[^$]+\$)", unicodedata.normalize("NFC", " ".join(label.split())))
    source = "".join(
        _mathematics(part[1:-1]) if k % 2 and _is_well_formed(part[1:-1]) else _text(part)
        for k, part in enumerate(parts)
    )
    # The \\ that ends the row above would take a bracket or a star for its own argument.
    return "{}" + source if source.startswith(("[", "*")) else source


def _text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(map(_character, text)))


def _character(char: str) -> str:
    if char in _SYMBOLS:
        return f"${_SYMBOLS[char]}$"
    if " " <= char <= "~" or char in _READ_AS_THEY_ARE:
        return _TEXT.get(char, char)
    letter, *marks = list(unicodedata.normalize("NFD", char))
    if len(marks) == 1 and marks[0] in _ACCENTS and letter.isascii() and letter.isalpha():
        return rf"\{_ACCENTS[marks[0]]}{{{letter}}}"
    if (plain := unicodedata.normalize("NFKC", char)) != char:  # such as ², ₁ and µ
        kind = unicodedata.decomposition(char).split()[0]
        form = {"<super>": r"\textsuperscript{%s}", "<sub>": r"\textsubscript{%s}"}.get(kind, "%s")
        return form % _text(plain.replace("⁄", "/"))
    code = f"U+{ord(char):04X}"
    warnings.warn(
        f"pdflatex has no {char!r}, so the table shows {code}. Give the label in Latin or Greek "
        "letters, or as mathematics between dollar signs.",
        stacklevel=2,
    )
    return f"({code})"


def _mathematics(source: str) -> str:
    """A command that plain LaTeX may lack keeps the paper's meaning, or else shows its name."""

    def character(match: re.Match[str]) -> str:
        if (char := match[0]) in _SYMBOLS:
            return f"{{{_SYMBOLS[char]}}}"
        return char if char.startswith("\\") else rf"\mbox{{{_character(char)}}}"

    unknown = sorted(set(re.findall(r"\\([A-Za-z]+)", source)) - _COMMANDS)
    stand_ins = {name: _STAND_INS.get(name, rf"{{\mathrm{{{name}}}}}") for name in unknown}
    provided = "".join(rf"\providecommand{{\{k}}}{{{body}}}" for k, body in stand_ins.items())
    source = re.sub(r"(?<!\\)[%&#]", r"\\\g<0>", source)
    return "$" + provided + re.sub(r"\\[ -~]|[^ -~]", character, source) + "$"


def _is_well_formed(source: str) -> bool:
    """Whether braces pair up, and each script and common command has what it acts on."""
    if re.search(r"\\(?![A-Za-z,;:! {}|%&#_])|\\(begin|end|par)\b", source):
        return False
    if len(re.findall(r"\\left\b", source)) != len(re.findall(r"\\right\b", source)):
        return False
    # One letter for each command: 2 takes two arguments, 1 takes one, and x stands alone.
    takes = dict.fromkeys((*_TAKE_ONE.split(), *_STAND_INS), "1") | {"frac": "2"}
    shape = re.sub(r"\\([A-Za-z]+|.)|[^{}_^ ]", lambda m: takes.get(m[1], "x"), source)
    shape = "{" + shape.replace(" ", "") + "}"
    while True:
        simpler = re.sub(r"1x|2xx|\{(x|(?:_x(?:\^x)?|\^x(?:_x)?)(?![_^]))*\}", "x", shape)
        if simpler == shape:
            return shape == "x"
        shape = simpler
