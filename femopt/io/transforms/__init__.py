"""The transform files of ITK and of other tools."""
