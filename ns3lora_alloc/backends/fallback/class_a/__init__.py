"""The closed loop: class A devices, and gateways that answer them."""
