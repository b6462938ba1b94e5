"""From daily or monthly readings to seasons: screening, filling gaps, sums, and anomalies."""
