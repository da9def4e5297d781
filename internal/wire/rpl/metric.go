package rpl

// A MetricContainer is the data of a DAG Metric Container option
// (RFC 6550 §6.7.4): at most 255 bytes of the objects of RFC 6551 §2.1.
type MetricContainer []byte

const (
	metricOffType   = 0
	metricOffFlags  = 1
	metricOffLength = 3
	metricHeaderLen = 4

	metricFlagC = 0x0200 // a constraint, not a metric
	metricFlagR = 0x0080 // recorded hop by hop, not aggregated

	metricTypeETX = 7 // RFC 6551 §4.3.2
	etxLen        = 2
)

// ETX returns the first aggregated ETX metric, in 128ths, if there is one.
func (c MetricContainer) ETX() (etx uint16, ok bool) {
	for len(c) >= metricHeaderLen {
		end := metricHeaderLen + int(c[metricOffLength])
		if end > len(c) {
			break
		}
		aggregated := be.Uint16(c[metricOffFlags:])&(metricFlagC|metricFlagR) == 0
		if c[metricOffType] == metricTypeETX && aggregated && c[metricOffLength] >= etxLen {
			return be.Uint16(c[metricHeaderLen:]), true
		}
		c = c[end:]
	}
	return 0, false
}
