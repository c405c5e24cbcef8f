"""Sums of money and shares, as plain text for messages. The report typesets them by these rules."""

MIN_WHOLE_AMOUNT = 100  # from here up, whole units give three significant digits or more


def amount(value: float) -> str:
    """Whole units of money, or three digits of a small sum."""
    return f"{value:,.0f}" if abs(value) >= MIN_WHOLE_AMOUNT else f"{value:.3g}"


def percent(share: float, under: str = "under ", over: str = "over ") -> str:
    """A share in whole percent. It reads as 0% or 100% only if it is exactly that."""
    if 0 < share < 0.01:
        return f"{under}1%"
    return f"{over}99%" if 0.99 < share < 1 else f"{share:.0%}"
