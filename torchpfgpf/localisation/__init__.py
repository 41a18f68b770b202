"""The update of an ensemble on a field, place by place."""
