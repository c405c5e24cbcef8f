"""A matplotlib figure as an SVG element that can stand among others in one page."""

import re
import warnings
from io import StringIO
from xml.etree import ElementTree

from markupsafe import Markup
from matplotlib.figure import Figure

from locum.report.figures import FULL_TEXT, report_style
from locum.report.xml_text import legal

HREF = "{http://www.w3.org/1999/xlink}href"
SPARE_DIGITS = re.compile(r"(?<=\.\d)\d+")  # a tenth of a point is finer than the eye can see


def inline_svg(figure: Figure, prefix: str) -> Markup:
    """Every id in it starts with `prefix`. The same figure always gives the same text."""
    document = StringIO()
    with report_style(), warnings.catch_warnings():
        # Matplotlib only measures the text. The browser draws it, and has fonts for any script.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(document, format="svg", facecolor="none")
    source = ElementTree.fromstring(legal(document.getvalue()))
    svg = ElementTree.Element("svg", role="img", viewBox=source.attrib["viewBox"])
    svg.attrib |= {"aria-label": str(figure.get_label()), "stroke-linejoin": "round"}
    defined = [each.get("id") for each in source.iterfind(".//{*}defs/*[@id]")]
    _copy(source, svg, {str(old): f"{prefix}-{index}" for index, old in enumerate(defined)})
    return Markup(ElementTree.tostring(svg, encoding="unicode"))


def _copy(
    source: ElementTree.Element, target: ElementTree.Element, ids: dict[str, str], hover: str = ""
) -> None:
    """Copy the children of `source`, with new ids and without what a page does not need.

    That is the date, a style sheet that would apply to the whole page, and groups that only name
    a part of the figure.
    """
    for child in source:
        tag, name = child.tag.partition("}")[2], child.attrib.pop("id", "")
        if tag in ("metadata", "style"):
            continue
        if tag == "g" and not child.attrib:
            is_shortened = name.startswith(FULL_TEXT)
            _copy(child, target, ids, name.removeprefix(FULL_TEXT) if is_shortened else hover)
            continue
        copy = ElementTree.SubElement(target, tag, _attributes(child.attrib, ids))
        if name in ids:
            copy.set("id", ids[name])
        if tag == "text":
            copy.text = child.text
            if hover:
                ElementTree.SubElement(copy, "title").text = hover
        _copy(child, copy, ids, hover)


def _attributes(given: dict[str, str], ids: dict[str, str]) -> dict[str, str]:
    attributes = {}
    for name, value in given.items():
        if name == HREF:
            attributes["xlink:href"] = f"#{ids[value.removeprefix('#')]}"
        elif name == "clip-path":
            attributes[name] = f"url(#{ids[value.removeprefix('url(#').removesuffix(')')]})"
        elif name in ("d", "x", "y"):
            attributes[name] = " ".join(SPARE_DIGITS.sub("", value).split())
        elif name == "style":
            attributes[name] = value.replace("'DejaVu Sans'", "sans-serif")
        elif not value.startswith("rotate(-0 "):
            attributes[name] = value
    return attributes
