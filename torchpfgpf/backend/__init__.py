"""Devices, global state and compiling. Every use of torch's private names is in this folder."""
