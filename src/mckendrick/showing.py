"""How a model or a result shows itself, with `print` and in Jupyter."""

from importlib import import_module


class Shown:
    """The views are loaded on use: they lie above every result, and need heavy libraries."""

    def __str__(self) -> str:
        return import_module("mckendrick.present.views").as_text(self)

    def _repr_html_(self) -> str:
        return import_module("mckendrick.present.views").as_html(self)
