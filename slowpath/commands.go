package slowpath

import (
	"fmt"

	"rplfwd/slowpath/internal/lollipop"
)

// SetCompression changes a root's T flag (RFC 9035).
func (e *Engine) SetCompression(instance uint8, on bool) error {
	return e.changeDODAG(instance, func(d *dodag) { d.config.Compression = on })
}

// SetProxy changes a root's P flag (RFC 9010 §6.2).
func (e *Engine) SetProxy(instance uint8, on bool) error {
	return e.changeDODAG(instance, func(d *dodag) { d.config.RootProxies = on })
}

// SetRPIType changes a root's RPI 0x23 flag (RFC 9008 §4.1.3).
func (e *Engine) SetRPIType(instance, rpiType uint8) error {
	if err := checkRPIType(rpiType); err != nil {
		return err
	}
	return e.changeDODAG(instance, func(d *dodag) { d.config.RPI23 = rpiType == rpiType23 })
}

// GlobalRepair has a root start a new DODAG Version (RFC 6550 §8.2.2.1).
func (e *Engine) GlobalRepair(instance uint8) error {
	return e.changeDODAG(instance, func(d *dodag) { d.version = lollipop.Next(d.version) })
}

// IncrementDTSN has a root ask all nodes for their DAOs (RFC 6550 §9.6).
func (e *Engine) IncrementDTSN(instance uint8) error {
	return e.changeDODAG(instance, (*dodag).incrementDTSN)
}

func (e *Engine) changeDODAG(instance uint8, change func(*dodag)) error {
	d := e.instance(instance)
	switch {
	case e.stopped:
		return errStopped
	case e.cfg.Role != RoleRoot:
		return fmt.Errorf("only a root decides this, and this node is a %v", e.cfg.Role)
	case d == nil:
		return fmt.Errorf("there is no instance %d", instance)
	}
	change(d)
	d.republish()
	d.trickle.Inconsistent()
	return nil
}
