"""Progress bars that stay out of logs and short runs."""

from tqdm import tqdm


def progress_bar(show: bool | None, total: int | None, description: str, unit: str) -> tqdm:
    """Returns a progress bar. With `show=None` it appears only on a terminal, after a second."""
    if show is None:
        return tqdm(total=total, desc=description, unit=unit, disable=None, delay=1)
    return tqdm(total=total, desc=description, unit=unit, disable=not show)
