"""Results and flowsheets in a notebook: the page, shorter and with no script."""

from collections.abc import Sized

from dr_pyomo.errors import listing
from dr_pyomo.history.run import Run
from dr_pyomo.plant.contents import Contents
from dr_pyomo.report.page.parts import NOTEBOOK, pictures
from dr_pyomo.report.page.render import body, fill
from dr_pyomo.report.page.scenes import Site
from dr_pyomo.report.sentences import counted


def run_html(results: Run) -> str:
    shown = body(results, NOTEBOOK) if len(results) else "No periods."
    return str(fill("notebook.html", body=shown))


def plant_html(plant: Contents) -> str:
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
