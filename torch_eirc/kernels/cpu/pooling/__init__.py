"""The loop that pools a reservoir's rates into statistics without storing them."""
