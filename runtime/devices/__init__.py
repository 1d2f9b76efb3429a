"""Links to equipment over OPC UA and Modbus, and servers that present a run as equipment."""
