"""An OPC UA server that knows nothing of meters. Only this package touches asyncua's internals.

asyncua supplies the data types, their binary codec, the secure channel with its policies, and the standard nodes.
The services are written here, because its own keep every node in memory, serve one request at a time, and do not
hold clients apart.
"""
