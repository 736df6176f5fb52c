"""The classes and functions that users hold. They check arguments, and call the layers below."""

from stemic.api.pickling import register_forms

register_forms()
