"""Which designs to try: where batteries and smart switches go, and a first estimate of their sizes."""
