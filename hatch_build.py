"""Puts models/ and scenarios/ into the wheel, for `physid example`."""

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Examples(BuildHookInterface):
    def initialize(self, version, build_data):
        # In an editable install, the copies would make a second folder named physid, which hides the checkout.
        if version != "editable":
            build_data["force_include"] |= {folder: f"physid/examples/{folder}" for folder in ("models", "scenarios")}
