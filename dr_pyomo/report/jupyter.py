"""Results and flowsheets in a notebook: the page, shorter and with no script."""

from collections.abc import Sequence, Sized

from dr_pyomo.errors import listing
from dr_pyomo.plant.flowsheet import Flowsheet, snapshot
from dr_pyomo.report.page.parts import NOTEBOOK, pictures
from dr_pyomo.report.page.render import body, fill
from dr_pyomo.report.page.scenes import Site
from dr_pyomo.report.sentences import counted
from dr_pyomo.result import Result


def result_html(result: Result) -> str:
    return history_html([result])


def history_html(history: Sequence[Result]) -> str:
    shown = body(history, NOTEBOOK) if len(history) else "No periods."
    return str(fill("notebook.html", body=shown))


def plant_html(flowsheet: Flowsheet) -> str:
    plant = snapshot(flowsheet).contents
    sections: dict[str, Sized] = {
        "node": plant.nodes,
        "stream": plant.streams,
        "meter": plant.meters,
        "free variable": plant.variables,
        "equation": plant.equations,
    }
    sizes = listing([counted(len(items), noun) for noun, items in sections.items() if items])
    drawn = pictures(Site(plant, {}), {}, None, NOTEBOOK)
    shown = fill(
        "plant.html", plant=plant, sizes=sizes or "Empty", pictures=drawn, most=NOTEBOOK.rows
    )
    return str(fill("notebook.html", body=shown))
