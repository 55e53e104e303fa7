"""Tensors in, tensors out. Internal: nothing here is public API.

docs/architecture.md has the glossary of notation and shapes.
"""

__all__: list[str] = []
