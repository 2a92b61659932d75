"""The report's HTML, from the templates beside this module. They escape every value."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from ctd_worker.logs import printable
from ctd_worker.report import filters, wording
from ctd_worker.report.figures import MOST_CUTS_MARKED, incident_figure, overview_figure
from ctd_worker.report.findings import ATTACKERS_SHOWN, Findings
from ctd_worker.report.incidents import ReportedIncident


def render(findings: Findings) -> str:
    listings = list(findings.listings.values())
    template = _environment().get_template("page.html")
    return template.render(
        findings=findings,
        timeline=findings.timeline,
        settings=findings.settings,
        listings=listings,
        pictured=[listing for listing in listings if listing.recording],
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        finalize=_made_printable,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        wording=wording,
        filters=filters,
        overview_figure=overview_figure,
        incident_figure=incident_figure,
        HEADINGS=ReportedIncident.HEADINGS,
        ATTACKERS_SHOWN=ATTACKERS_SHOWN,
        MOST_CUTS_MARKED=MOST_CUTS_MARKED,
    )
    return environment


def _made_printable(value: object) -> object:
    """Escaping alone lets control characters through, and surrogates, which UTF-8 cannot hold."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value
