"""The check that a host library is there."""

import importlib.util


def require(host: str) -> None:
    """Raise an `ImportError` that names the extra, unless the host can be imported."""
    if importlib.util.find_spec(host) is None:
        raise ImportError(
            f"`botorch_ext.integration.{host}` needs {host.capitalize()}. Install it with "
            f"`pip install 'botorch_ext[{host}]'`.",
            name=host,
        )
