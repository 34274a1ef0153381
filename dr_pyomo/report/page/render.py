"""Views through the templates. Whatever is not finished markup is escaped."""

from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup

from dr_pyomo.history.run import Run
from dr_pyomo.report.page.markup import text
from dr_pyomo.report.page.parts import PAGE, Room
from dr_pyomo.report.page.period import period_view
from dr_pyomo.report.provenance import Inputs, record


def page(results: Run, inputs: Inputs) -> str:
    """One file that needs no other."""
    return fill(
        "page.html",
        body=body(results, PAGE),
        plant=results.plant,
        record=record(results, inputs),
    )


def body(results: Run, room: Room) -> Markup:
    plant = results.plant
    if len(results) == 1:
        return fill(
            "period.html", plant=plant, **period_view(results[0], plant, results.origin, room)
        )
    from dr_pyomo.report.page.periods import periods_view

    return fill("periods.html", plant=plant, **periods_view(results, plant, room))


def fill(template: str, **view: Any) -> Markup:
    return Markup(_environment().get_template(template).render(view))


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("dr_pyomo.report.page"),
        autoescape=True,
        finalize=text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
