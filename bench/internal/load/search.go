package load

// Search returns the highest rate that passes, to within a twentieth, or zero if even a very low one does not. A rate that fails is
// tried once more, since a host may be disturbed. An error ends the search, with the best so far.
func Search(first float64, passes func(rate float64) (bool, error)) (best float64, err error) {
	const lowest, precision = 100, 1.05
	var failed float64
	for rate := max(first, lowest); rate >= lowest && (best == 0 || failed == 0 || failed > best*precision); {
		ok, err := passes(rate)
		if !ok && err == nil {
			ok, err = passes(rate)
		}
		switch {
		case err != nil:
			return best, err
		case ok:
			best = rate
		default:
			failed = rate
		}
		if rate = (best + failed) / 2; failed == 0 {
			rate = 2 * best
		}
	}
	return best, nil
}
