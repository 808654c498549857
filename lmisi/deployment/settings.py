"""The settings of tuned loops as a table, in the two forms that control systems ask for."""

import csv
import io
from typing import Any

from lmisi.errors import InputError
from lmisi.printing import as_cell
from lmisi.problems.problem import Problem
from lmisi.structures.blocks.element import Element, Fixed
from lmisi.structures.blocks.library import PI, Gain

_SETTINGS = ("Kp", "Ki", "Kd", "Tf", "Kc", "Ti", "Td", "action", "in series with")


def settings_table(problem: Problem) -> str:
    """Return CSV text with one row for each tuned link."""
    plant, text = problem.plant, io.StringIO()
    if not (tuned := problem.structure.tuned(plant)):
        raise InputError(
            "a table of loop settings needs a design from tune; save this one as .json"
        )
    times = getattr(problem.structure, "times", None)
    late = times if problem.delays is None else problem.delays * float(plant.dt)
    writer = csv.DictWriter(text, ("input", "measurement", *_SETTINGS, "delay", "dt"))
    writer.writeheader()
    for (i, j), block in tuned.items():
        row = {"input": plant.names.u[i], "measurement": plant.names.y[j], **_settings(block)}
        row |= {"delay": 0 if late is None else float(late[i, j]), "dt": float(plant.dt)}
        writer.writerow({key: as_cell(value) for key, value in row.items()})
    return text.getvalue()


def _settings(block: Element) -> dict[str, Any]:
    """Return the PID of a block, with every plain factor multiplied in, and the rest as text."""
    factor, pid, rest = 1.0, None, []
    for part in block.parts:
        if isinstance(part, Gain):
            factor *= part.k
        elif isinstance(part, Fixed) and len(part.numerator) == 1 and not part.denominators:
            factor *= part.numerator[0]
        elif isinstance(part, PI) and pid is None:
            pid = part.arguments
        elif isinstance(part, Fixed):
            top, bottom = (each[0][0].tolist() for each in (part.system.num, part.system.den))
            rest.append(f"tf({top}, {bottom}, {part.dt})")
        else:
            rest.append(part.text({key: repr(value) for key, value in part.arguments.items()}))
    pid = pid or {"Kp": 1.0}
    Kp, Ki, Kd = (factor * pid.get(key, 0.0) + 0.0 for key in ("Kp", "Ki", "Kd"))
    row = {"Kp": Kp, "Ki": Ki, "Kd": Kd, "Tf": pid.get("Tf"), "in series with": " * ".join(rest)}
    if Kp:  # Without it there is no ISA form.
        row |= {"Kc": abs(Kp), "Ti": Kp / Ki if Ki else None, "Td": Kd / Kp + 0.0}
    # The measurement is taken for set point less process value, so a positive gain acts against it.
    return row | {"action": "reverse" if (Kp or Ki or Kd) > 0 else "direct"}
