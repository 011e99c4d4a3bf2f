# Completes amqp-gw in bash. The program lists the words, and where it lists none, bash offers file names.
_amqp_gw() {
	mapfile -t COMPREPLY < <("$1" complete-words -- "${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null)
}
complete -o default -F _amqp_gw amqp-gw
