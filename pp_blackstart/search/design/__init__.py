"""Which designs the search tries: where batteries and smart switches go, and a first estimate of their sizes.

A design is the equipment that is bought. Its layout is the coarse part of it: which segments get a battery, and which
links between segments get a smart switch. `estimate.py` values a battery in one island, `layouts.py` ranks layouts by
those values, and `design_queue.py` hands out the designs in turn.
"""
