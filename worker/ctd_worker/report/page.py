"""The report's HTML, from the templates beside this module. They escape every value."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from ctd_worker.logs import printable
from ctd_worker.report import filters, parties, wording
from ctd_worker.report.figures import MOST_CUTS_MARKED, incident_figure, overview_figure
from ctd_worker.report.findings import ATTACKERS_SHOWN, Findings
from ctd_worker.report.incidents import tabulate


def render(findings: Findings) -> str:
    listings = list(findings.listings.values())
    headings, rows = tabulate([listing.incident for listing in listings])
    return template("page.html").render(
        findings=findings,
        timeline=findings.timeline,
        settings=findings.settings,
        listings=listings,
        headings=headings,
        rows=rows,
        pictured=[listing for listing in listings if listing.has_card],
    )


def template(name: str) -> Template:
    return _environment().get_template(name)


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
        parties=parties,
        overview_figure=overview_figure,
        incident_figure=incident_figure,
        ATTACKERS_SHOWN=ATTACKERS_SHOWN,
        MOST_CUTS_MARKED=MOST_CUTS_MARKED,
    )
    return environment


def _made_printable(value: object) -> object:
    """Escaping alone lets control characters through, and surrogates, which UTF-8 cannot hold."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value
