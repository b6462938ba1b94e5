"""What hidden gauges show of the first stage."""
