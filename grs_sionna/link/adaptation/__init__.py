"""Link adaptation: from a design, and what the transmitter knows, to a loading.

It predicts what the receivers will decode, and sends nothing.
"""
