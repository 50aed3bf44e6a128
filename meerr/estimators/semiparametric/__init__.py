"""The efficient score of Tsiatis and Ma, and the interval of Jiang and Ma."""
