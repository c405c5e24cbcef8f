"""Where the sections on a space of strategies stand in the report."""

from locum.report.frontier.best import best_strategy_section, limits_section, shortlist_section
from locum.report.frontier.methods import frontier_methods_section
from locum.report.frontier.plane import frontier_section, whole_frontier_section
from locum.report.frontier.search import confirmation_section, regret_section
from locum.report.frontier.settings import profiles_section, space_section, thresholds_section
from locum.report.outline import Contents
from locum.report.verdict import Words

FRONTIER = Contents(
    Words(
        "frontier",
        "Search of strategies",
        noun="search of strategies",
        if_trusted="The checks test the choice at each stated willingness to pay. They cannot tell "
        "whether the model, its settings and its distributions suit your question.",
    ),
    decision=(best_strategy_section,),
    inputs=(space_section,),
    results=(frontier_section, thresholds_section, limits_section),
    uncertainty=(profiles_section, shortlist_section),
    methods=frontier_methods_section,
    appendix=(confirmation_section, regret_section, whole_frontier_section),
)
