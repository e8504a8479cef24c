"""What drawing does to Matplotlib's settings."""

import matplotlib

from pp_blackstart.output.figures.drawing import plain_text


def test_drawing_puts_back_its_own_settings_and_keeps_those_of_a_backend_that_loads_meanwhile():
    @plain_text
    def draw():
        # As a notebook's backend does at the first figure.
        matplotlib.interactive(True)
        return matplotlib.rcParams["text.parse_math"]

    with matplotlib.rc_context({"text.parse_math": True, "interactive": False}):
        assert draw() is False
        assert matplotlib.rcParams["text.parse_math"] and matplotlib.is_interactive()
