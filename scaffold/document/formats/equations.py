"""Office's equations (OMML) as LaTeX. Symbols stay the Unicode characters that they are."""

from __future__ import annotations

from ...files.office import Element, attribute, child, name_of

_FORMS = {
    "f": r"\frac{{{num}}}{{{den}}}",
    "sSup": "{base}^{{{sup}}}",
    "sSub": "{base}_{{{sub}}}",
    "sSubSup": "{base}_{{{sub}}}^{{{sup}}}",
    "sPre": "{{}}_{{{sub}}}^{{{sup}}}{base}",
    "limLow": "{e}_{{{lim}}}",
    "limUpp": "{e}^{{{lim}}}",
    "func": "{fName} {e}",
}
_ACCENTS = {
    "\u0302": "hat",
    "\u0303": "tilde",
    "\u0304": "bar",
    "\u0305": "bar",
    "\u0307": "dot",
    "\u0308": "ddot",
    "\u20d7": "vec",
}
_BRACES = {"{": r"\{", "}": r"\}"}


def equation(element: Element) -> str:
    """For an `oMath` or an `oMathPara`."""
    if name_of(element) == "oMathPara":
        return "\n".join(f"$${_latex(each)}$$" for each in element.iterchildren("{*}oMath"))
    return f"${text}$" if (text := _latex(element).strip()) else ""


class _Parts(dict[str, str]):
    def __missing__(self, name: str) -> str:
        return ""


def _latex(element: Element) -> str:
    name = name_of(element)
    if name == "t":
        return (element.text or "").replace(
            "\u2061", " "
        )  # the unseen sign between a function and its argument
    if name.endswith("Pr") or name in ("del", "moveFrom"):
        return ""
    children = [(name_of(each), _latex(each)) for each in element]
    parts, rows = _Parts(children), [text for kind, text in children if kind in ("e", "mr")]

    def setting(key: str, default: str = "") -> str:
        return attribute(child(element, f"{name}Pr", key), default=default)

    if name == "f" and setting("type") == "noBar":
        return rf"{{{parts['num']} \atop {parts['den']}}}"
    if name in _FORMS:
        base = parts["e"]
        parts["base"] = base if len(base) == 1 or base.isalnum() or base.endswith(")") else f"{{{base}}}"
        return _FORMS[name].format_map(parts)
    if name == "rad":
        return rf"\sqrt[{parts['deg']}]{{{parts['e']}}}" if parts["deg"] else rf"\sqrt{{{parts['e']}}}"
    if name == "nary":
        limits = "".join(
            f"{sign}{{{parts[key]}}}" for sign, key in (("_", "sub"), ("^", "sup")) if parts[key]
        )
        return f"{setting('chr', '∫')}{limits} {parts['e']}"
    if name == "d":
        opening, closing = (_BRACES.get(end, end) for end in (setting("begChr", "("), setting("endChr", ")")))
        return opening + setting("sepChr", "|").join(rows) + closing
    if name == "acc":
        accent = setting("chr", "\u0302")
        return f"\\{_ACCENTS[accent]}{{{parts['e']}}}" if accent in _ACCENTS else parts["e"] + accent
    if name == "bar":
        return f"\\{'overline' if setting('pos') == 'top' else 'underline'}{{{parts['e']}}}"
    if name == "mr":
        return " & ".join(rows)
    if name in ("m", "eqArr"):
        return r"\begin{matrix}" + r" \\ ".join(rows) + r"\end{matrix}"
    return "".join(text for _, text in children)
