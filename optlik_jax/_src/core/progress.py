"""Progress bars that stay out of logs and short runs."""

from tqdm import tqdm


def progress_bar(show: bool | None, total: int | None, description: str, unit: str) -> tqdm:
    """With `show=None`, appears only on a terminal and after a second."""
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        disable=None if show is None else not show,
        delay=1 if show is None else 0,
    )
