from concurrent.futures import ThreadPoolExecutor

import lmisi


def quick_sweep(run, grid, **options):
    """Run a study on a thread, which saves starting a process."""
    with ThreadPoolExecutor(1) as executor:
        return lmisi.sweep(run, grid, executor=executor, **options)
