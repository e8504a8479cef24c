"""The plugin's data in a pandapower net: its tables, and the dict `net.blackstart`, which is called the record.

`create` has the calls that prepare a net. A solve takes a `working_copy`, and `write` puts the solution into it.
`stored` reads that plan back, and `fingerprint` notices what has changed since.
"""
