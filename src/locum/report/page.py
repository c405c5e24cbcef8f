"""The outline of a report as one HTML page."""

from base64 import b64encode
from hashlib import sha256

from locum.report.figures import report_style
from locum.report.outline import Outline
from locum.report.templates import render, source


@report_style()
def render_page(outline: Outline) -> str:
    script = source("saving.js")
    return render(
        "page.html",
        title=outline.title,
        chapters=outline.chapters,
        style=source("page.css"),
        script=script,
        script_hash=b64encode(sha256(script.encode()).digest()).decode(),
    )
