package bpf

func (d *Datapath) SocketSlots() uint32 { return d.objects.Sockets.MaxEntries() }

// NativePorts returns the ports whose frames the program may clone.
func (d *Datapath) NativePorts() (ports uint32, err error) {
	err = d.objects.NativePorts.Get(&ports)
	return ports, err
}

// WithLayout runs f as a version with another layout would.
func WithLayout(name string, f func()) {
	defer func(own string) { tablesName = own }(tablesName)
	tablesName = name
	f()
}
