document.title = 'lowbit report';
