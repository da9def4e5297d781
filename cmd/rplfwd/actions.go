package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/slowpath"
)

func init() {
	commands = append(commands, globalRepairCommand, incrementDTSNCommand, refreshCommand, removeRegistrationCommand, cryptoIDCommand)
}

func globalRepairCommand(*env) *cobra.Command {
	cmd := &cobra.Command{
		Use:     control.CommandGlobalRepair,
		Short:   "Have a root start a new version of its DODAG",
		Long:    "Have a root start a new DODAG Version, so that every node chooses its rank and\nparent anew (RFC 6550 §8.2.2.1).",
		Example: "  rplfwd global-repair --instance 1",
	}
	return action(cmd, instanceFlag(cmd))
}

func incrementDTSNCommand(*env) *cobra.Command {
	cmd := &cobra.Command{
		Use:     control.CommandIncrementDTSN,
		Short:   "Have a root ask every node for its routes",
		Long:    "Have a root increment its DTSN, so that every node sends its DAOs again\n(RFC 6550 §9.6).",
		Example: "  rplfwd increment-dtsn",
	}
	return action(cmd, instanceFlag(cmd))
}

func refreshCommand(*env) *cobra.Command {
	return action(&cobra.Command{
		Use:     control.CommandRefreshRegistrations,
		Short:   "Ask the neighbours to register and subscribe again",
		Long:    "Have a root or router send Registration Refresh Requests on its mesh ports\n(RFC 9685 §7.3).",
		Example: "  rplfwd refresh-registrations",
	}, new(string))
}

// action makes cmd send the daemon the command of its name.
func action(cmd *cobra.Command, instance *string) *cobra.Command {
	client := clientFlag(cmd)
	cmd.Args, cmd.ValidArgsFunction = cobra.NoArgs, cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return client.Do(cmd.Context(), control.Request{Command: cmd.Name(), Subject: *instance})
	}
	return cmd
}

func removeRegistrationCommand(*env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   control.CommandRemoveRegistration + " ADDRESS",
		Short: "End the registration of an address",
		Long: `End the registration of an address, at its router or at the registrar, and tell
its owner. That frees the address; it does not keep the owner from registering again.`,
		Example:           "  rplfwd remove-registration 2001:db8:1::7",
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	client := clientFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 {
			return errors.New("name one address; rplfwd show registrations lists them")
		}
		return client.Do(cmd.Context(), control.Request{Command: cmd.Name(), Value: args[0]})
	}
	return cmd
}

func cryptoIDCommand(e *env) *cobra.Command {
	return &cobra.Command{
		Use:     "crypto-id KEYFILE",
		Short:   "Print the ROVR under which a key registers",
		Long:    "Print the Crypto-ID of an AP-ND key (RFC 8928 §4.1), for the key rovr of a [[group]].",
		Example: "  openssl genpkey -algorithm ed25519 -out lights.pem\n  rplfwd crypto-id lights.pem",
		RunE: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("name one key file")
			}
			key, err := config.LoadPrivateKey(args[0])
			if err != nil {
				return err
			}
			id, err := slowpath.CryptoID(key)
			if err == nil {
				_, err = fmt.Fprintf(e.stdout, "%x\n", id)
			}
			return err
		},
	}
}
