// Calls an address at which nothing is mapped.
int main(void) {
    void (*volatile nowhere)(void) = (void (*)(void))0x12345000;
    nowhere(); // called
}
