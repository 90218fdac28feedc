"""What was read for a page, as the members `plan` and `origins` show it."""

from collections.abc import Iterable

from ...cache.errors import RequestError
from ...cache.filters.selecting import FLOAT_SLACK, filter_for
from ...cache.filters.writing import write_text
from ...cache.query import Page, Part, Step
from ...cache.reuse.descriptions import Description
from ...cache.source import Origin


def plan_document(parts: Iterable[Part]) -> list[dict[str, object]]:
    return [
        {
            "region": None if part.region is None else [list(box) for box in part.region],
            "selects": _selection(part.description, slack=0.0),
            "columns": part.description.columns,
            "steps": [_step(step) for step in part.steps],
        }
        for part in parts
    ]


def origins_document(page: Page) -> list[str]:
    names = [origin.name.lower() for origin in Origin]
    return [names[origin] for run in page.feature_origins for origin in run.tolist()]


def _step(step: Step) -> dict[str, object]:
    request = None
    if step.request is not None:
        box, description = step.request.box, step.request.description
        request = {
            "bbox": None if box is None else list(box),
            "filter": _selection(description, slack=FLOAT_SLACK),
            "properties": description.columns,
        }
    return {
        "origin": step.origin.name.lower(),
        "peer": step.peer,
        "features": step.features,
        "request": request,
    }


def _selection(description: Description, *, slack: float) -> str | None:
    expression = filter_for(description, slack=slack)
    try:
        return None if expression is None else write_text(expression)
    except ValueError as error:
        raise RequestError(f"{error}, so the plan cannot be shown; leave explain out.") from None
