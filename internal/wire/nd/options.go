package nd

import (
	"bytes"
	"fmt"
	"slices"

	"rplfwd/internal/wire"
)

// Option types.
const (
	optSLLAO = 1 // RFC 4861 §4.6
	optTLLAO = 2
	optPIO   = 3
	optMTU   = 5
	optNonce = 14 // RFC 3971 §5.3.2
	optEARO  = 33 // RFC 8505 §4.1
	opt6CO   = 34 // RFC 6775 §4.2
	optABRO  = 35 // RFC 6775 §4.3
	opt6CIO  = 36 // RFC 7400 §3.3
	optCIPO  = 39 // RFC 8928 §4.3
	optNDPSO = 40 // RFC 8928 §4.4
	optCUO   = 42 // RFC 9685 §10
)

// The common format of options (RFC 4861 §4.6).
const (
	optOffLength = 1
	optHeaderLen = 2
	optUnit      = 8
	mtuOffValue  = 4
)

// options holds what any message may carry; each message takes its own from it.
// Of an option that makes sense only once, the last counts.
type options struct {
	source, target wire.LinkAddr
	prefixes       []PrefixInfo
	mtu            uint32
	nonce          []byte
	earo           *EARO
	contexts       []Context
	abro           *ABRO
	capabilities   Capabilities
	cipo           *CIPO
	signature      []byte
	uptime         *Uptime
}

// parseOptions reads the options of the given types. Any other needs only a
// sound length, since it must be ignored (RFC 4861 §6.1, §7.1).
func parseOptions(b []byte, types ...byte) (options, error) {
	var o options
	for count := 0; len(b) > 0; count++ {
		if count == MaxOptions {
			return options{}, ErrTooManyOptions
		}
		if len(b) < optHeaderLen || len(b) < int(b[optOffLength])*optUnit {
			return options{}, fmt.Errorf("%w: in option %d", ErrTruncated, b[0])
		}
		size := int(b[optOffLength]) * optUnit
		if size == 0 || slices.Contains(types, b[0]) && !o.add(b[:size]) {
			return options{}, fmt.Errorf("%w: type %d, %d bytes", ErrOption, b[0], size)
		}
		b = b[size:]
	}
	return o, nil
}

// add takes in a whole option, of at least optUnit bytes, and reports whether
// it is well formed.
func (o *options) add(opt []byte) bool {
	ok := true
	switch opt[0] {
	case optSLLAO:
		o.source = parseLinkAddr(opt)
	case optTLLAO:
		o.target = parseLinkAddr(opt)
	case optPIO:
		var p PrefixInfo
		p, ok = parsePrefixInfo(opt)
		o.prefixes = append(o.prefixes, p)
	case optMTU:
		o.mtu = be.Uint32(opt[mtuOffValue:])
	case optNonce:
		o.nonce = bytes.Clone(opt[optHeaderLen:])
	case optEARO:
		// With two, it is not clear which was signed (RFC 8928 §4.4).
		if o.earo != nil {
			return false
		}
		o.earo, ok = parseEARO(opt)
	case opt6CO:
		var c Context
		c, ok = parseContext(opt)
		o.contexts = append(o.contexts, c)
	case optABRO:
		o.abro, ok = parseABRO(opt)
	case opt6CIO:
		o.capabilities = Capabilities(be.Uint16(opt[optHeaderLen:]))
	case optCIPO:
		o.cipo, ok = parseCIPO(opt)
	case optNDPSO:
		o.signature, ok = parseSized(opt, ndpsoOffSignature)
	case optCUO:
		o.uptime = parseUptime(opt)
	}
	return ok
}

// finishOption pads the option that begins at b[start] and sets its length.
func finishOption(b []byte, start int) []byte {
	for (len(b)-start)%optUnit != 0 {
		b = append(b, 0)
	}
	b[start+optOffLength] = byte((len(b) - start) / optUnit)
	return b
}

func appendMTU(b []byte, mtu uint32) []byte {
	if mtu == 0 {
		return b
	}
	return be.AppendUint32(append(b, optMTU, 1, 0, 0), mtu)
}
