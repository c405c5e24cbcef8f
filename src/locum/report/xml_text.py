"""Users' text, made fit for the XML of a figure, a Word file or an Excel file."""

import re

NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def legal(text: str) -> str:
    """With a space for each character that no XML file can hold."""
    return NOT_XML.sub(" ", text)
