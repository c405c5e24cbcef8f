"""Where the sections on a projection stand in the report."""

from locum.report.outline import Contents
from locum.report.project.emulator import projection_error_section
from locum.report.project.methods import projection_methods_section
from locum.report.project.results import (
    differences_section,
    fuller_projections_section,
    projection_section,
)
from locum.report.verdict import Words

PROJECTION = Contents(
    Words("project", "Projection", "projection"),
    results=(projection_section, differences_section),
    methods=projection_methods_section,
    appendix=(fuller_projections_section, projection_error_section),
)
