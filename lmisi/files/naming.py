"""Which variable of a file plays which role, by the usual names or by the user's."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

from lmisi.errors import InputError
from lmisi.files.contents import Contents, Unreadable, listing, plain
from lmisi.files.labels import SignalOrder

# The names of each role, the most specific first. Letter case and underscores do not count.
ROLES = {
    "A": ("A",),
    "B1": ("B1", "Bw"),
    "B2": ("B2", "Bu", "B"),
    "C1": ("C1", "Cz"),
    "C2": ("C2", "Cy", "C"),
    "D11": ("D11", "Dzw"),
    "D12": ("D12", "Dzu"),
    "D21": ("D21", "Dyw"),
    "D22": ("D22", "Dyu", "D"),
    "Q": ("Q",),
    "R": ("R",),
    "W": ("W", "Qn"),
    "V": ("V", "Rn"),
    "S": ("K_mask", "pattern", "mask", "S"),
    "dt": ("dt", "Ts", "sample_time"),
    "E": ("E",),
    "H": ("H",),
    "ABCD": ("ABCD",),
    "nx": ("nx",),
}
ROLES |= {f"{signal}_names": (f"{signal}_names",) for signal in "xwuzy"}
ROLE_OF = {plain(alias): role for role, aliases in ROLES.items() for alias in aliases}
# What stands before or after the A of a state matrix. 1 and 2 mean something else in B1 and D12.
AFFIXES = re.compile(r"(.+[\s_-])a|a(?!bcd$|[\s_-]*[12]{1,2}$)(.*)", re.IGNORECASE)


def axes_of(role: str) -> str:
    """Return the signals along the rows and the columns of a role's matrix, as "xu" for B2."""
    if role[0] in "BCD":
        rows = "x" if role[0] == "B" else "zy"[role[1] == "2"]
        return rows + ("x" if role[0] == "C" else "wu"[role[-1] == "2"])
    if role in ("A", "E", "Q", "W"):
        return "xx"
    return {"R": "uu", "V": "yy", "S": "uy", "H": "zx"}.get(role, "")


def as_names(names: Any) -> dict[str, str | None]:
    """Check the user's map from roles to variables, in which None means that there is none."""
    if names is None:
        return {}
    if not isinstance(names, Mapping):
        raise InputError(f'names must be a dict such as {{"A": "Af"}}, not {names!r:.60}')
    chosen: dict[str, str | None] = {}
    for key, variable in names.items():
        role = ROLE_OF.get(plain(str(key)))
        if role is None:
            raise InputError(
                f"names has the unknown role {key!r}; the roles are {', '.join(ROLES)}"
            )
        if role in chosen:
            raise InputError(f"names gives the role {role} twice")
        if not (variable is None or isinstance(variable, str)):
            raise InputError(f"names[{key!r}] must be the name of a variable, or None")
        chosen[role] = variable
    return chosen


class Roles:
    """The variables of a file, looked up by role.

    The state matrix fixes where to look: in its struct first, then in the enclosing ones. If its
    name has a suffix or a prefix, as Af has, then Bf and Cf come before B and C.
    """

    def __init__(self, contents: Contents, names: dict[str, str | None]) -> None:
        self.variables = {
            name: value
            for name, value in contents.variables.items()
            if 0 not in getattr(value, "shape", ())
        }
        self._spellings: dict[str, list[str]] = {}
        for name in self.variables:
            self._spellings.setdefault(plain(name), []).append(name)
        self.chosen = {role: name and self._resolve(role, name) for role, name in names.items()}
        self.contents = contents
        self.used: dict[str, str] = {}
        self.order = SignalOrder()
        self.remarks: list[str] = []  # what had to be assumed
        self.remark = self.remarks.append
        self._scope = self._prefix = self.suffix = ""
        anchor = self.chosen.get("A") or self.chosen.get("ABCD") or self._find_anchor()
        self._scope, _, self._state = anchor.rpartition(".")
        if affixes := AFFIXES.fullmatch(self._state):
            self._prefix, self.suffix = plain(affixes[1] or ""), plain(affixes[2] or "")

    def name(self, role: str) -> str | None:
        """Return the variable that would play a role."""
        if role in self.chosen:
            return self.chosen[role]
        spellings = [self._prefix + alias + self.suffix for alias in ROLES[role]]
        spellings += ["B" + self.suffix + "w"] * (role == "B1" and bool(self.suffix))
        return self.spelled(*spellings, *ROLES[role])

    def spelled(self, *spellings: str) -> str | None:
        """Return the free variable, of one of these names, that is nearest to the state matrix."""
        parts = self._scope.split(".") if self._scope else []
        for depth, spelling in itertools.product(range(len(parts), -1, -1), spellings):
            wanted = ".".join([*parts[:depth], spelling])
            alike = [
                n for n in self._spellings.get(plain(wanted), []) if n not in self.chosen.values()
            ]
            if len(alike) > 1 and wanted not in alike:
                raise InputError(f"both {' and '.join(alike)} may be {spelling}; choose with names")
            if alike:
                return wanted if wanted in alike else alike[0]
        return None

    def peek(self, role: str) -> Any:
        """Return the value that would play a role, or None."""
        name = self.name(role)
        return None if name is None else self.variables[name]

    def take(self, role: str) -> Any:
        """Return the value that plays a role, or None, and record that it was used."""
        name = self.name(role)
        if name is None:
            return None
        value = self.contents.matrix(name)
        if role not in self.chosen and name in self.used.values():
            raise InputError(f"{name} may play more than one role; say which with names")
        self.used[role] = name
        if not (axes := axes_of(role)):
            return value
        axes = axes if self.name("C2") else axes.replace("y", "x")
        return self.order.arrange(name, value, self.contents.labels.get(name, (None, None)), axes)

    def doubts(self) -> list[str]:
        """Return the reader's doubts about the used variables, and name those chosen weakly."""
        doubts = [
            text for name in self.used.values() for text in self.contents.doubts.get(name, ())
        ]
        doubts += self.order.doubts()
        weak = [f"{name} for {role}" for role, name in self.used.items() if self._is_weak(role)]
        return doubts + [f"by the likeness of their names, took {', '.join(weak)}"] * bool(weak)

    def _is_weak(self, role: str) -> bool:
        scope, _, leaf = self.used[role].rpartition(".")
        if role in self.chosen:
            return False
        if plain(leaf) not in ROLE_OF:
            return True
        several = self._state in ("A1", "A2") or (plain(self._state) != "a" and self.spelled("A"))
        if role[0] in "BCD" and (scope != self._scope or several):
            return True  # it may belong to another model
        capitals = self._state[:1] == "A" and "A" in self.used
        return capitals and len(leaf) == 1 and leaf.islower()

    def reading(self) -> str:
        """Say which variable was taken for what."""
        pairs = (role if role == name else f"{name} as {role}" for role, name in self.used.items())
        return "read " + ", ".join(pairs)

    @property
    def unused(self) -> list[str]:
        used = set(self.used.values())
        structs = {name.rpartition(".")[0] for name in self.variables}
        return [name for name in self.variables if name not in used and name not in structs]

    def _resolve(self, role: str, wanted: str) -> str:
        for same in (str, plain):
            for matches in (
                [name for name in self.variables if same(name) == same(wanted)],
                [name for name in self.variables if same(name).endswith("." + same(wanted))],
            ):
                if len(matches) == 1:
                    return matches[0]
                if matches:
                    raise InputError(
                        f"names[{role!r}] may mean {listing(matches)}; write one in full"
                    )
        raise InputError(
            f"names[{role!r}] is {wanted!r}, but the file holds only {listing(self.variables)}"
        )

    def _find_anchor(self) -> str:
        """Return the state matrix, or the packed system that holds it."""
        leaves = {name: plain(name.rpartition(".")[2]) for name in self.variables}
        anchors = [name for name, leaf in leaves.items() if leaf in ("a", "abcd")]
        # A lone variable `a` beside a struct is more likely a parameter than a plant.
        anchors = [name for name in anchors if self._has_inputs(name)] or anchors
        anchors = [name for name in anchors if "." not in name] or anchors
        if not anchors:
            for name, value in self.variables.items():
                if isinstance(value, Unreadable) and value.is_model:
                    raise InputError(f"{name} {value.reason}")
            suffixed = [name for name, leaf in leaves.items() if leaf[:1] == "a"]
            anchors = [name for name in suffixed if self._has_inputs(name)]
            anchors *= "convention" not in self.variables  # In an export, Ak is the controller's.
        if not anchors:
            raise InputError(self._no_plant(set(leaves.values())))
        if len({plain(name).removesuffix("bcd") for name in anchors}) > 1:
            raise InputError(
                f"holds several plants, with the state matrices {listing(anchors)}; "
                f"choose one with names={{'A': {anchors[0]!r}}}"
            )
        return anchors[0]

    def _has_inputs(self, anchor: str) -> bool:
        scope, dot, leaf = plain(anchor).rpartition(".")
        siblings = {scope + dot + plain(alias) + leaf[1:] for alias in ROLES["B2"]}
        return leaf == "abcd" or any(name in self._spellings for name in siblings)

    def _no_plant(self, leaves: set[str]) -> str:
        held = listing(self.variables)
        if any(pair <= leaves for pair in ({"n", "d"}, {"num", "den"})):
            return (
                f"holds no state-space plant, only what looks like a transfer function ({held}); "
                "save the matrices that tf2ss gives, or use Plant.from_system"
            )
        return (
            f"has no state matrix A, only {held}; say which variable is which with "
            "names={'A': ..., 'B': ...}"
        )
