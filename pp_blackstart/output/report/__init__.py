"""This folder writes the plan as one HTML page. `report.py` fills the template `report.html`, and adds the scripts."""
