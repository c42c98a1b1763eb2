"""The forecasting methods and their combination. They see arrays, and never a time stamp."""
