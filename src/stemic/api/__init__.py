"""The classes and functions that users hold. They check arguments, and call the layers below."""
