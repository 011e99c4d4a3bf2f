#compdef amqp-gw
# Completes amqp-gw in zsh. The program lists the words, and where it lists none, zsh offers file names.
_amqp-gw() {
	local -a found
	found=(${(f)"$("$words[1]" complete-words -- "${(@)words[2,CURRENT]}" 2>/dev/null)"})
	if (($#found)); then
		compadd -- $found
	else
		compset -P '--*='
		_files
	fi
}
if [[ $funcstack[1] == _amqp-gw ]]; then
	_amqp-gw
else
	compdef _amqp-gw amqp-gw
fi
