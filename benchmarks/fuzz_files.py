"""Damage sound files at random, and load each under a cap on memory and on time.

    python -m benchmarks.fuzz_files [--cases 2000] [--seed 0]

A file must give a plant or an InputError that names it. Anything else is a fault: another
exception, a crash, or running into a cap. The faulty file is kept. This needs Linux.
"""

import argparse
import io
import multiprocessing
import re
import shutil
import signal
import sys
import tempfile
import time
import warnings
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import lmisi
from benchmarks.common import print_table
from tests.files import samples

# The limits allow a dense array of 400 MB, which is copied a few times.
MORE_BYTES = 2 * 2**30
CPU_SECONDS = 5
NUMBERS = [b"0", b"-1", b"2", b"65536", b"999999", b"2147483648", b"1e400", b"nan", b"9" * 30]
PIECES = [b"", b"\0", b"\xff", b"\x0e", b"\n", b",", b";", b'"', b"#", b" ", b"\xff\xff\xff\x7f"]
LABELLED = 'Tank, rev 2\nbus;"a\n(m)";b;c\n;m;m;m\na;0;1,5;0\nb;-2,25;-0,5;1\nc;0;0;-1.234,5\n'


def write_labelled(folder: Path) -> Path:
    samples.write_csv(folder, {"Q": 1, "R": 1, "dt": 0})
    (folder / "A.csv").write_text(LABELLED)
    (folder / "B.csv").write_text(",pump,fan\nc,0,1\nb,1,0\na,0,2\n")
    return folder


def sound_files() -> dict:
    """Return, for each format, a function that writes a plant into a folder."""
    whole = samples.WHOLE
    flat = whole | {"A": sp.csc_array(samples.A), "z": samples.A + 1j}
    texts = {"note": "a text", "u_names": np.array(["pump", "fan"], dtype=object)}
    contents = dict.fromkeys(samples.WRITERS, whole) | {
        samples.write_mat4: flat,
        samples.write_mat: {"model": flat | texts},
        samples.write_mat7: {"model": flat | texts},
        samples.write_mat73: {"model": flat},
    }
    files = {
        write.__name__.removeprefix("write_"): partial(write, variables=variables)
        for write, variables in contents.items()
    }
    octave = partial(shutil.copy, samples.OCTAVE / "plant.txt")
    files["octave mat"] = partial(shutil.copy, samples.OCTAVE / "object.mat")
    return files | {"labelled csv": write_labelled, "octave": octave}


def mutated(data: bytes, rng: np.random.Generator) -> bytes:
    """Return a copy with a few bytes, numbers or lines changed, or one that is cut short."""
    if data.startswith(b"PK") and rng.random() < 0.8:
        return mutated_archive(data, rng)
    for _ in range(rng.integers(1, 4)):
        start = int(rng.integers(len(data) + 1))
        numbers, choice = list(re.finditer(rb"\d+", data)), rng.random()
        if choice < 0.25 and numbers:
            start, end = numbers[rng.integers(len(numbers))].span()
            new = NUMBERS[rng.integers(len(NUMBERS))]
        elif choice < 0.35:
            end = data.find(b"\n", start) + 1 or start
            new = data[start:end] * int(rng.choice([0, 2, 300]))
        else:
            new = rng.bytes(1) if choice < 0.7 else PIECES[rng.integers(len(PIECES))]
            end = len(data) if choice > 0.97 else start + max(len(new), 1)
        data = data[:start] + new + data[end:]
    return data


def mutated_archive(data: bytes, rng: np.random.Generator) -> bytes:
    """Damage one member and pack it again, so that the checksum does not stop the reader."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(stream, "w") as new:
        target = rng.choice(old.namelist())
        for name in old.namelist():
            new.writestr(name, mutated(old.read(name), rng) if name == target else old.read(name))
    return stream.getvalue()


def fuzz(path: Path, cases: int, seed: int, figures: list) -> None:
    """Load damaged copies of a sound plant. A fault ends this process."""
    import resource  # Windows lacks it, and the tests import this module there too.

    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", re.escape(str(path)), UserWarning)
    warnings.simplefilter("ignore", DeprecationWarning)
    lmisi.load(path)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + MORE_BYTES,) * 2)
    target = next(path.glob("A.*")) if path.is_dir() else path
    sound, rng = target.read_bytes(), np.random.default_rng(seed)
    for _ in range(cases):
        target.write_bytes(mutated(sound, rng))
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)  # It kills, even in compiled code.
        start = time.process_time()
        try:
            lmisi.load(path)
            figures[0] += 1
        except lmisi.InputError as error:
            if not str(error).startswith(str(path)) or "MemoryError" in causes(error):
                raise
            figures[1] += 1
        figures[2] = max(figures[2], time.process_time() - start)
        figures[3] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def causes(error: BaseException | None) -> str:
    """Return the classes of an error's causes, since a reader calls a MemoryError damage."""
    return f"{type(error).__mro__} {causes(error.__cause__)}" if error else ""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2000, help="for each format")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", help="one format, as the table names it")
    args = parser.parse_args()
    context = multiprocessing.get_context("fork")
    rows: list[list] = [["format", "read", "refused", "slowest, s", "peak, MB", "fault"]]
    for name, write in sound_files().items():
        if args.only not in (None, name):
            continue
        folder, figures = Path(tempfile.mkdtemp()), context.RawArray("d", 4)
        path = Path(write(folder))
        process = context.Process(target=fuzz, args=(path, args.cases, args.seed, figures))
        process.start()
        process.join()
        fault = f"exit status {process.exitcode} on {path}" if process.exitcode else ""
        if not fault:
            shutil.rmtree(folder)
        rows.append([name, *(f"{figure:.4g}" for figure in figures), fault])
    print_table(rows)
    return any(row[-1] for row in rows[1:])


if __name__ == "__main__":
    sys.exit(main())
