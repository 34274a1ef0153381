"""Views through the templates. Whatever is not finished markup is escaped."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup

from dr_pyomo.report.page.markup import text
from dr_pyomo.report.page.parts import PAGE, Room
from dr_pyomo.report.page.period import period_view
from dr_pyomo.report.provenance import Inputs, plant_of, record
from dr_pyomo.result import Result


def page(results: Sequence[Result], inputs: Inputs) -> str:
    """One file that needs no other."""
    return fill(
        "page.html",
        body=body(results, PAGE),
        plant=plant_of(results),
        record=record(results, inputs),
    )


def body(results: Sequence[Result], room: Room) -> Markup:
    plant = plant_of(results)
    if len(results) == 1:
        return fill("period.html", plant=plant, **period_view(results[0], plant, room))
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
