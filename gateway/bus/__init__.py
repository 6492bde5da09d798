"""The Modbus RTU master of one line. Knows no meter."""
