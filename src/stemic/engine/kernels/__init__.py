"""The compiled code. `stemic.core.compilation` explains its decorators."""

from stemic.engine import announce  # noqa: F401 (importing installs it)
