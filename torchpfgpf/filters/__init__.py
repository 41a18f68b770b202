"""The filters, and the parts that they share."""
