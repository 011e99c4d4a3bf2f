/** One connection of a client library. */
interface Driver {
    /** Does what the command says. It throws UnsupportedOperationException if the library has no way to. */
    Wire.Reply run(Wire.Command command) throws Exception;

    /** Returns what the library reports with this exception, or null if the exception is not the library's. */
    Wire.Failure failure(Exception exception);

    /** Closes the connection, if there is one. */
    void close() throws Exception;
}
