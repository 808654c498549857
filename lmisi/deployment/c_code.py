"""A discrete controller as C99: a header and a source file, with every product written out."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.deployment.anti_windup import Unit, tracking_gain
from lmisi.errors import InputError
from lmisi.systems.names import distinct
from lmisi.systems.plant import Plant, exact_model, measurement

_HEADER = """\
/* The controller u = K y, written by lmisi. Call @_init once, and then @_step {period}. */
#ifndef @_H_INCLUDED
#define @_H_INCLUDED

/* For single precision, compile with -D@_real=float. */
#ifndef @_real
#define @_real double
#endif

#ifdef __cplusplus
extern "C" {{
#endif

/* The places of the measurements in y, and of the inputs in u. */
enum {{
{places}
}};

typedef struct {{
    @_real x[{states}];
    /* The limits of u, open at first. They may be changed between steps. */
    @_real u_min[@_nu];
    @_real u_max[@_nu];
}} @_state;

{declarations}
#ifdef __cplusplus
}}
#endif

#endif
"""
_SOURCE = """\
/* The controller u = K y, written by lmisi. Each unit computes the wanted values v, limits them to
   give u, and updates its states. The terms in u - v keep those states from winding up. */
#include <math.h>

#include "@.h"

#define REAL(value) ((@_real)(value))

static @_real @_limited(const @_state *s, int i, @_real v)
{{
    return v < s->u_min[i] ? s->u_min[i] : v > s->u_max[i] ? s->u_max[i] : v;
}}

{functions}"""
_STEP = "(@_state *s, const @_real *y, @_real *u)"
_CASCADE = (
    "For a cascade: as @_step, but y leaves out the direct terms of u, such as the set point in an "
    "inner loop's error. The outer loops run first, and their limited outputs are added here."
)


def c_files(name: str, plant: Plant, units: Sequence[Unit]) -> tuple[str, str]:
    """Return the text of `name`.h and of `name`.c."""
    if not plant.discrete:
        how = "tune on a control.frd with a dt" if measurement(plant) else "call design.sample(dt)"
        raise InputError(f"C code needs a discrete design; {how} first")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(
            f"{name!r} would begin every name in the C code, so it must be a letter followed by "
            "letters, digits and underscores"
        )
    starts = np.cumsum([0, *(unit.system.order for unit in units)]).tolist()
    states, calls = max(starts[-1], 1), [f"@_unit_{k}(s, y, u);" for k in range(len(units))]
    start = [
        f"for (int i = 0; i < {states}; i++) s->x[i] = 0;",
        "for (int i = 0; i < @_nu; i++) s->u_min[i] = -REAL(INFINITY);",
        "for (int i = 0; i < @_nu; i++) s->u_max[i] = REAL(INFINITY);",
    ]
    public = [
        ("Put the controller at rest, and open its limits.", "@_init(@_state *s)", start),
        ("Compute u from y, and advance by one step.", f"@_step{_STEP}", calls),
        *_node_functions(plant, units, calls),
        *_cascade(plant, units),
    ]
    functions = [
        _function(_title(plant, unit), f"static void @_unit_{k}{_STEP}", _body(unit, starts[k]))
        for k, unit in enumerate(units)
    ]
    functions += [_function(text, f"void {head}", body) for text, head, body in public]
    places = [
        f"    @_{side}_{word} = {k}, {_comment(_plain(label))}"
        for side, labels in (("y", plant.names.y), ("u", plant.names.u))
        for k, (word, label) in enumerate(zip(_identifiers(labels), labels, strict=True))
    ]
    header = _HEADER.format(
        period="at each sample" if plant.dt is True else f"every {plant.dt!r} units of time",
        places="\n".join([*places, f"    @_ny = {plant.p},", f"    @_nu = {plant.m}"]),
        states=states,
        declarations="".join(f"{_comment(text)}\nvoid {head};\n\n" for text, head, _ in public)[
            :-1
        ],
    )
    source = _SOURCE.format(functions="\n".join(functions))
    return header.replace("@", name), source.replace("@", name)


def _plain(text: Any) -> str:
    """Keep only characters that can neither end a comment nor continue a line."""
    return re.sub(r"[^A-Za-z0-9 \[\]().,:+=%-]", "_", str(text))


def _identifiers(labels: Iterable[Any]) -> list[str]:
    return distinct(re.sub(r"[^A-Za-z0-9]+", "_", str(each)).strip("_") for each in labels) or []


def _comment(text: str) -> str:
    return textwrap.fill(f"/* {text} */", 96, subsequent_indent="   ", break_long_words=False)


def _function(comment: str, head: str, body: Iterable[str]) -> str:
    lines = textwrap.indent("\n".join(body), "    ")
    return f"{_comment(comment)}\n{head}\n{{\n{lines}\n}}\n"


def _title(plant: Plant, unit: Unit) -> str:
    inputs = ", ".join(plant.names.u[i] for i in unit.inputs)
    reads = ", ".join(plant.names.y[j] for j in unit.measurements)
    return _plain(f"{inputs} from {reads or 'nothing'}")


def _sum(factors: Iterable[float], signals: Iterable[str]) -> str:
    terms = [
        ("- " if x < 0 else "+ ") + f"REAL({abs(float(x))!r}) * " * int(abs(x) != 1) + signal
        for x, signal in zip(factors, signals, strict=True)
        if x
    ]
    return "\n    ".join(terms).removeprefix("+ ") or "0"


def _body(unit: Unit, start: int) -> Iterator[str]:
    K = unit.system
    x, y = [f"s->x[{start + k}]" for k in range(K.order)], [f"y[{j}]" for j in unit.measurements]
    if not y:
        yield "(void)y;"
    for i, row in zip(unit.inputs, np.hstack([K.C, K.D]), strict=True):
        yield f"const @_real v{i} = {_sum(row, x + y)};"
        yield f"const @_real u{i} = @_limited(s, {i}, v{i});"
    excess = [f"(u{i} - v{i})" for i in unit.inputs]
    for k, row in enumerate(np.hstack([K.A, K.B, tracking_gain(K)])):
        yield f"const @_real next{k} = {_sum(row, x + y + excess)};"
    yield from (f"{state} = next{k};" for k, state in enumerate(x))
    yield from (f"u[{i}] = u{i};" for i in unit.inputs)


def _node_functions(
    plant: Plant, units: Sequence[Unit], calls: list[str]
) -> Iterator[tuple[str, str, list[str]]]:
    """Yield a function for each node. Nodes whose controller could not be split share one."""
    if plant.nodes is None:
        return
    owners: dict[str, list[str]] = {}
    for unit, call in zip(units, calls, strict=True):
        nodes = dict.fromkeys(str(plant.nodes[0][i]) for i in unit.inputs)
        owners.setdefault(" and ".join(nodes), []).append(call)
    for word, (node, own) in zip(_identifiers(owners), owners.items(), strict=True):
        yield f"The part of @_step that runs at node {_plain(node)}.", f"@_step_{word}{_STEP}", own


def _cascade(plant: Plant, units: Sequence[Unit]) -> Iterator[tuple[str, str, list[str]]]:
    """Yield the function for measurements that hold inputs, if the units can run in turn."""
    direct = sp.csr_array(exact_model(plant).system.D[plant.nz :, plant.nw :][: plant.p, : plant.m])
    owner = {i: k for k, unit in enumerate(units) for i in unit.inputs}
    needs = [{owner[i] for i in direct[unit.measurements].nonzero()[1].tolist()} for unit in units]
    try:
        order = list(TopologicalSorter(dict(enumerate(needs))).static_order())
    except CycleError:
        return
    body = ["@_real full[@_ny];", "for (int j = 0; j < @_ny; j++) full[j] = y[j];"]
    for k in order:
        body.append(f"@_unit_{k}(s, full, u);")
        columns, inputs = direct[:, units[k].inputs].toarray(), [f"u[{i}]" for i in units[k].inputs]
        body += [f"full[{j}] += {_sum(row, inputs)};" for j, row in enumerate(columns) if row.any()]
    if any(needs):
        yield _CASCADE, f"@_cascade{_STEP}", body
